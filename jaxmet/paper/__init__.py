"""The experiments of Zhang, Wang and Duan, and their radial scheme."""
