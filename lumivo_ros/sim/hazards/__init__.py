"""What makes a real site hard for cameras: one file for each hazard."""
