"""From physical quantities to slots and whole units of energy."""
