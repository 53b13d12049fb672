defaults:
  - _self_
  - scorematch_reader@data
  - loss: hyvarinen
  - model: null # unused: a domain chooses a network here, which only training needs
  - domain: none
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

family: ???
output: null
level: 0.95
fixed: null

graph:
  family: null
  penalty: null
  fdr: 0.2
  multiplier: 1.0

data:
  path: ???
  columns: null
  exclude: null
  convert: null
  weights: null
  counts: null
  clusters: null

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    template: |
      scorematch-estimate fits a family or a sparse graph to a table, and prints the estimates or
      the edges.

      Families: gaussian, truncated_gaussian, von_mises, von_mises_fisher, bingham, fisher_bingham,
                torus_graph, dirichlet, ppi, graph
      Most families know their own domain.

      == Examples ==
      scorematch-estimate data.path=poles.csv data.convert=latitude_longitude family=von_mises_fisher
      scorematch-estimate data.path=wind.csv data.convert=degrees family=von_mises data.clusters=day
      scorematch-estimate data.path=angles.csv family=torus_graph output=estimates.csv
      scorematch-estimate data.path=sizes.csv family=truncated_gaussian domain=box \
          domain.low=0 domain.high=9
      scorematch-estimate data.path=proteins.csv family=graph domain=positive output=edges.csv

      == Keys ==
      $CONFIG
