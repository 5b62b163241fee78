"""Which stages run, the one runner that feeds them, and their warm-up."""
