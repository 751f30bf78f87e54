"""What a result says, worded once, and rendered for the terminal, as HTML and as CSV."""
