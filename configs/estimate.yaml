defaults:
  - _self_
  - loss: hyvarinen
  - model: null # unused: a domain chooses a network here, which only training needs
  - domain: none
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

family: ??? # one of those listed by --help, or the dotted path of a module class that takes the number of columns
output: null # a CSV file. The picture goes beside it as a PNG file.
level: 0.95 # of the intervals
fixed: null # parameters to hold, as {linear:0}, or entries as [['power[x4]',0]]

graph: # for family=graph
  family: null # on the orthant: gaussian, exponential or gamma
  penalty: null # null: tests choose the edges
  fdr: 0.2
  multiplier: 1.0

data:
  path: ???
  columns: null
  exclude: null
  convert: null # degrees, latitude_longitude, unit_length, proportions or log
  weights: null # a column of sampling weights
  counts: null # a column that says how often each row was observed
  separator: null
  decimal: null
  thousands: null
  encoding: null
  header: null
  skip_rows: null
  sheet: null
  key: null
  missing: null

hydra:
  output_subdir: null
  run:
    dir: .
  help:
    template: |
      scorematch-estimate fits a family or a sparse graph to a table, and prints the estimates or the edges.

      Families: gaussian, truncated_gaussian, von_mises_fisher, bingham, fisher_bingham, torus_graph, dirichlet,
                ppi, graph
      Domains:  none, positive, box, polygon, region, sphere, torus, simplex. Most families know their own.

      == Examples ==
      scorematch-estimate data.path=poles.csv data.convert=latitude_longitude family=von_mises_fisher
      scorematch-estimate data.path=angles.csv family=torus_graph output=estimates.csv
      scorematch-estimate data.path=sizes.csv family=truncated_gaussian domain=box domain.low=0 domain.high=9
      scorematch-estimate data.path=proteins.csv family=graph domain=positive output=edges.csv

      == Keys ==
      $CONFIG
