"""What files say of their values: header fields, records, units, and names of bands."""
