"""Many trades' pricing equations, solved side by side by one program."""
