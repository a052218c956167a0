"""What packs of one type share, learnt from their summaries, and the SOH that it gives a pack without a test."""
