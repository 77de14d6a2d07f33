"""Forward equations, which give every strike and maturity from one solve."""
