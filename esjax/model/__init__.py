"""The system: arrivals, conversion, action sets and the slot equations."""
