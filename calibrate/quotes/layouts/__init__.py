"""From a table to one record for each quote, whatever the layout."""
