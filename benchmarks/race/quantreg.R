# Arguments: a file of doubles, the rows, the columns, the nonzeros (0 if dense) and the quantile.
suppressMessages(library(quantreg))
arguments <- commandArgs(TRUE)
sizes <- as.integer(arguments[2:4])
n <- sizes[1]
d <- sizes[2]
nonzeros <- sizes[3]
tau <- as.numeric(arguments[5])

data <- file(arguments[1], "rb")
b <- readBin(data, "double", n)
if (nonzeros == 0) {
  A <- matrix(readBin(data, "double", n * d), n, d)
  fit <- function(tol) rq.fit.pfn(A, b, tau, eps = tol)
} else {
  values <- readBin(data, "double", nonzeros)
  columns <- as.integer(readBin(data, "double", nonzeros))
  starts <- as.integer(readBin(data, "double", n + 1))
  A <- new("matrix.csr", ra = values, ja = columns, ia = starts, dimension = c(n, d))
  fit <- function(tol) rq.fit.sfn(A, b, tau, control = list(small = tol, tmpmax = d * d))
}
close(data)
set.seed(0)
cat("ready\n")

requests <- file("stdin", "r")
while (length(tol <- readLines(requests, 1))) {
  cat(sprintf("%.17g", suppressWarnings(fit(as.numeric(tol)))$coefficients), "\n")
}
