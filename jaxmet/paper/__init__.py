"""Repeat the experiments of Zhang, Wang and Duan, with their radial scheme."""

CITATION = (
    'Yanjie Zhang, Xiao Wang and Jinqiao Duan, "Mean exit time for stochastic dynamical systems '
    'driven by tempered stable Lévy fluctuations"'
)
