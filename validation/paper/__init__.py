"""Studies that repeat the experiments of the RIFLE paper, and set their errors beside the published ones."""
