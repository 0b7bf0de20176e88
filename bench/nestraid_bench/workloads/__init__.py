"""Load for an array: fio, and Poisson arrivals."""
