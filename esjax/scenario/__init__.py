"""From a scenario file to checked systems and methods at each point of a sweep."""
