"""The tables, statistics, cautions and plots of a study."""
