"""Code that exists only so that files stored by earlier releases still open."""
