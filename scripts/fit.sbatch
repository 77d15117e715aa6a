#!/usr/bin/env bash
# sbatch scripts/fit.sbatch data.path=/shared/sales.parquet output_dir=/shared/runs/weekly
#
#SBATCH --job-name=demand-trainer
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --mem=128G
#SBATCH --time=02:00:00
#SBATCH --signal=B:TERM@180
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

first_host=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)
export TRAINER_COORDINATOR=${TRAINER_COORDINATOR:-$first_host:$((20000 + SLURM_JOB_ID % 10000))}
if [[ -n ${SLURM_GPUS_ON_NODE:-}${SLURM_GPUS_PER_NODE:-} ]]; then
    export TRAINER_ACCELERATOR=gpu # fail if JAX cannot use them
fi

# srun answers SIGTERM by killing its tasks outright, so the signal goes through scancel to the tasks themselves.
trap 'signalled=1; scancel --signal=TERM "$SLURM_JOB_ID"' TERM

# No --kill-on-bad-exit: the first rank to exit 75 would get the others killed, and their code would hide its own.
srun --kill-on-bad-exit=0 --wait=300 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" demand-trainer fit cluster=slurm "$@" &
step=$!

signalled=1
while ((signalled)); do # a trapped signal ends wait early
    signalled=0
    wait "$step"
    status=$?
done

# A job that is already ending was cancelled, or preempted and so requeued by Slurm itself.
if ((status == 75)) && [[ $(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%T) != @(COMPLETING|CANCELLED) ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
