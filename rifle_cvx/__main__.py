"""``python -m rifle_cvx`` runs the command."""

from rifle_cvx.cli import main

main(prog_name="rifle-cvx")
