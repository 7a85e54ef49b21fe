"""Which flows are likely."""
