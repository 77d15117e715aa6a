#!/usr/bin/env bash
# sbatch scripts/weekly.sbatch /shared/weeks /shared/runs/weekly [KEY=VALUE ...]
#
# Each table WEEKS/DATE.* that sorts after the latest finished run becomes the run RUNS/DATE. Put a full fit in RUNS
# first, named so that it sorts after the last table that it holds. A job that finds nothing new does nothing.
#
#SBATCH --job-name=demand-trainer-weekly
#SBATCH --dependency=singleton
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=00:30:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu
shopt -s nullglob

weeks=$1 runs=$2 latest=
shift 2
for summary in "$runs"/*/summary.json; do
    name=$(basename "${summary%/*}")
    if [[ $name > $latest ]]; then latest=$name; fi
done
for table in "$weeks"/*; do
    week=$(basename "${table%.*}")
    [[ $week > $latest ]] || continue
    demand-trainer update "run=$runs/$latest" "data.path=$table" "output_dir=$runs/$week" "$@"
    latest=$week
done
