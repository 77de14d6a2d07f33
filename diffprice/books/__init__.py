"""Running a verb on a book of any size and shape, through a few compiled programs."""
