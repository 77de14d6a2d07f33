"""A book of trades under a fit: its risk, and the explanation of its profit."""
