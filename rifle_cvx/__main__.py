from rifle_cvx.cli import main

main(prog_name="rifle-cvx")
