"""The default critic, which puts the other folders to work. Mendata's own are in ../paper."""
