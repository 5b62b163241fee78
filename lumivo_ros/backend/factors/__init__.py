"""The kinds of factor in the window, one file each."""
