# One run of GpGp for whole_jobs.py, in the folder of its inputs. It gives no variances.
train <- read.csv("train.csv")
new <- read.csv("new.csv")
design <- function(rows) as.matrix(rows[startsWith(names(rows), "x_")])
fit <- GpGp::fit_model(
  train$response, as.matrix(train[1:2]), design(train), "exponential_isotropic", silent = TRUE
)
mean <- GpGp::predictions(fit, locs_pred = as.matrix(new[1:2]), X_pred = design(new))
write.csv(data.frame(mean = mean, sd = NA), "predicted.csv")
cat("{}\n")
