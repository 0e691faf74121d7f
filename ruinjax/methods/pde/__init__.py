"""The integro-differential equation in time and surplus, by the method of lines."""
