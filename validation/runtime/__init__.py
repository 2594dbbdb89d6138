"""Studies of how the package behaves as a process. `interrupts` counts the Ctrl-Cs that stop it cleanly."""
