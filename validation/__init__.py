"""Studies and benchmarks. They use the package's public interface only."""
