"""How a network lies in memory: blocks of APs, their pilots, and the products with them."""
