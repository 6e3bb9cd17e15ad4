"""Lists of determinants: each format gives a Listing, which the reader then checks."""
