"""The statistics: arrays in, results out. Imports only numpy, scipy and itself."""
