"""What can be known of a problem before it is solved, from the abilities that its terms state."""
