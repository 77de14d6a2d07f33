"""`python -m calibrate` is the `diffprice` command."""

from calibrate.cli.main import command

command()
