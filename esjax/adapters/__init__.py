"""esjax as an environment of gymnax, Gymnasium and JaxMARL. Each needs the extra of its name."""
