"""Private helpers that know nothing of RIFLE: argument checks, linear algebra, threads, files and compilation."""
