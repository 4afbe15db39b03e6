#!/usr/bin/env bash
# The driver as a Slurm job of its own, where login nodes allow no long processes.
# With the package's environment active:
#
#     sbatch deploy/driver.sbatch study.toml run.nc deploy/slurm.toml
#
# A minute before the walltime it gets SIGTERM, and cancels its workers. Submit it again to go on.
#SBATCH --job-name=ensemble-driver
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@60

usage="give the study, the output and the cluster file"
# The workers' jobs would inherit this job's memory request.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU
exec ensemble run "${1:?$usage}" -o "${2:?$usage}" --cluster "${3:?$usage}"
