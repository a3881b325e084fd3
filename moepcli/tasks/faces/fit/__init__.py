"""Learning the lights and the basis from the photographs."""
