# Writes pbc.csv from R's survival package. Run from the project's root:
#   Rscript examples/data/export_pbc.R
write.csv(survival::pbc, "examples/data/pbc.csv", row.names = FALSE)
