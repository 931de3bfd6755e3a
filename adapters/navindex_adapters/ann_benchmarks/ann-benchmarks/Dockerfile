# navindex needs Python 3.11. Put its wheel beside this file; the build context is the ann-benchmarks checkout.
FROM python:3.11-slim
WORKDIR /home/app
COPY requirements.txt run_algorithm.py ann_benchmarks/algorithms/navindex/navindex-*.whl ./
RUN pip install -r requirements.txt && pip install --upgrade navindex-*.whl h5py scikit-learn
ENTRYPOINT ["python", "-u", "run_algorithm.py"]
