# Adds the gadget and its chains to a Gadgetron image, whose entry point is kept. From the top of the checkout:
#   docker build -f docker/gadgetron.Dockerfile --build-arg BASE=YOUR_GADGETRON_IMAGE -t gadgetron-epitracr .
ARG BASE=gadgetron
FROM ${BASE}

# The defaults fit the images that Gadgetron's own Dockerfile makes. PYTHON is the one that Gadgetron starts.
ARG GADGETRON_HOME=/opt/conda/envs/gadgetron
ARG PYTHON=${GADGETRON_HOME}/bin/python
ARG RUN_AS=1000

USER root
COPY . /tmp/epitracr
RUN "${PYTHON}" -m pip install --no-cache-dir /tmp/epitracr \
 && cp /tmp/epitracr/config/*.xml "${GADGETRON_HOME}/share/gadgetron/config/" \
 && rm -r /tmp/epitracr
USER ${RUN_AS}
