"""The conformance kit. `soh_gateway.check_plugin` is its one public name."""
