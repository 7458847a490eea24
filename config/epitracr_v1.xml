<?xml version="1.0" encoding="UTF-8"?>
<!-- epitracr.xml as a version 1 chain, like Gadgetron's epi.xml. Such a chain ignores an `external` element. -->
<gadgetronStreamConfiguration xmlns="http://gadgetron.sf.net/gadgetron">
  <reader><slot>1008</slot><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdAcquisitionMessageReader</classname></reader>
  <reader><slot>1026</slot><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdWaveformMessageReader</classname></reader>
  <writer><slot>1022</slot><dll>gadgetron_mricore</dll><classname>MRIImageWriter</classname></writer>
  <gadget>
    <name>epitracr</name>
    <dll>gadgetron_python</dll>
    <classname>PythonGadget</classname>
    <property><name>python_module</name><value>epitracr.gadget</value></property>
    <property><name>python_class</name><value>reconstruct</value></property>
    <!-- Any setting that `epitracr config` lists. -->
    <property><name>correction.method</name><value>tracr</value></property>
  </gadget>
</gadgetronStreamConfiguration>
