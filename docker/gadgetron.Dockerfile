# Adds the gadget and its chains to a Gadgetron image, whose entry point is kept. From the top of the checkout:
#   docker build -f docker/gadgetron.Dockerfile --build-arg BASE=YOUR_GADGETRON_IMAGE -t gadgetron-epitracr .
ARG BASE=gadgetron
FROM ${BASE}

# The defaults fit the images that Gadgetron's own Dockerfile makes. Their Python is 3.10, so epitracr gets its own.
ARG GADGETRON_HOME=/opt/conda/envs/gadgetron
ARG MAKE_PYTHON="/opt/conda/bin/mamba create --yes python=3.12 pip --prefix"
ARG RUN_AS=1000

USER root
COPY . /tmp/epitracr
RUN ${MAKE_PYTHON} /opt/epitracr \
 && /opt/epitracr/bin/python -m pip install --no-cache-dir --only-binary :all: /tmp/epitracr \
 && cp /tmp/epitracr/config/*.xml "${GADGETRON_HOME}/share/gadgetron/config/" \
 && rm -r /tmp/epitracr
COPY docker/sitecustomize.py ${GADGETRON_HOME}/share/gadgetron/python/
USER ${RUN_AS}
