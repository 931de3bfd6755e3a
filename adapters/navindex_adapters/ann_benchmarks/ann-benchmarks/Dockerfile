# The project's base image has Python 3.10, and navindex needs 3.11.
# Put navindex's wheel beside this file; the build context is the ann-benchmarks checkout.
FROM python:3.11-slim
WORKDIR /home/app
COPY requirements.txt run_algorithm.py ann_benchmarks/algorithms/navindex/navindex-*.whl ./
RUN pip install --no-cache-dir -r requirements.txt ./navindex-*.whl
ENTRYPOINT ["python", "-u", "run_algorithm.py"]
