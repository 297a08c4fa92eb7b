"""One codec for each format of a report. `formats` lists them."""
