"""esjax in other code: gymnax, Gymnasium and C."""
