"""What joins the core to the store, the plugins and the outside."""
