"""From a site and ranges of parts to the least hardware, its policy and its firmware."""
