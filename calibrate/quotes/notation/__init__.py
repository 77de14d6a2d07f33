"""Headers, numbers, dates and option symbols, as people write them."""
