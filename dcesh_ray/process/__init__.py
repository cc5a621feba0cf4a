"""The process around a node: modules, logs, warnings and output. A locus's follows its driver's."""
