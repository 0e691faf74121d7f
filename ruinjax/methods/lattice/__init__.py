"""Claims on a lattice, compounded by FFT: the formulae of Prabhu and Seal, and recursions over periods."""
