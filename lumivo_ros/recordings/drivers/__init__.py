"""What the drivers of bought cameras send, in a bag or live, and how it is understood."""
