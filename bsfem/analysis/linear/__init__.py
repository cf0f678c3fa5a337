"""The equations linearised about a ground state: growth rates, modes and their crossings."""
