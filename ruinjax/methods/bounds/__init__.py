"""Brackets that hold by construction. They share no numerics with any other method."""
