"""From prices to forwards, and to the volatilities that can be fitted."""
