"""What grids and simulation share in reading a contract's state machine."""
