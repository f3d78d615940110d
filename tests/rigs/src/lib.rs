//! Rigs that drive one part of the monitor, for its tests and for the fuzz targets.
