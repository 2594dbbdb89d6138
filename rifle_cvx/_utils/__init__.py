"""Private helpers that know nothing of RIFLE: argument checks, threads, files, acceleration."""
